"""QFILE: the Chaosnet FILE protocol of ITS and the Lisp machines, which NFILE replaced.

"The paper" is ITS's `doc/sysdoc/chaos.file`. CFTP is the file transfer client of ITS.
"""
