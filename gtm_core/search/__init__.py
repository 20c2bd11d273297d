"""One search engine for every problem."""
