"""The program: command line, configuration, listeners, copying and the web console."""
