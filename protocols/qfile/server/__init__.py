"""The QFILE server. `frontend` accepts a client, and `commands` lists what it may ask."""
