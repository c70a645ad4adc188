"""The store as a Unix file system, for both SFTP and scp."""
