"""QFILE: the Chaosnet FILE protocol of ITS and the Lisp machines, which NFILE replaced."""
