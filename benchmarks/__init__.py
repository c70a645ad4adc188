"""The gateway measured beside two FTP servers, and soaked. See README.md in this folder."""
