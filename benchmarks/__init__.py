"""The gateway measured beside two FTP servers, and soaked. See docs/performance.md."""
