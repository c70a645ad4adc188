"""SFTP and scp, so that modern tools reach the same files as the old machines."""
