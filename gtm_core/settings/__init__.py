"""The parameters of the nodes and the command."""
