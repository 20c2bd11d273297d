"""The services that all compiled code and all processes share."""
