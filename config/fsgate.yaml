# Every protocol on this machine alone, with the store in one file.
# Copy this, change the passwords, make it private (chmod 600), and run: fsgate -c FILE serve
# docs/configuration.md describes every key.

store:
  backend: {type: image, path: store.img, size: 4GiB}   # paths are relative to this file
  sync: always            # or an interval such as 1s, which risks that much acknowledged work
  scrub: 30d              # how often to read everything in the background, to find damage early
  snapshots: {hourly: 24, daily: 14, weekly: 8}   # how many automatic ones to keep
timezone: UTC             # for protocols that show wall-clock time
audit: {path: audit.jsonl}   # who logged on, and who changed what

users:
  # These are first passwords: once an account has one, protocols and `fsgate user` change it.
  alice:
    password: shrdlu      # six letters or digits, so the Edinburgh dialects take it too
    quota: 10MiB
    privileges: [admin]
    acts_for: [ucsb]      # she may do whatever ucsb may, such as write in /ucsb
  bob:
    password: "a longer one, for NFILE, QFILE, SFTP and the web"
    filestore_password: qwerty
    groups: [staff]
  ucsb: {quota: 100MiB}   # no password: it cannot log on

listeners:
  - {protocol: filestore-1977, tcp: "127.0.0.1:1977"}
  - {protocol: filestore-1983, tcp: "127.0.0.1:1983"}
  - {protocol: filestore-1988, tcp: "127.0.0.1:1988"}
  # SMFS has no logon: whoever reaches the port acts as this user.
  - {protocol: smfs, tcp: "127.0.0.1:1025", user: ucsb, directory: /ucsb}
  - {protocol: nfile, tcp: "127.0.0.1:1037"}            # its standard port, 59, needs privilege
  - {protocol: nfile, chaos: NFILE}                     # a contact name on Chaosnet
  - {protocol: qfile, chaos: FILE, replace: new-version}   # for ITS and MIT's Lisp machines
  - {protocol: sftp, tcp: "127.0.0.1:2222", case: exact}

chaosnet:                 # docs/connect.md says how to connect an emulator
  address: "3060"         # in octal, on the emulated machine's subnet
  name: FSGATE
  udp: "127.0.0.1:42043"  # on loopback, a machine that calls first need not be among the `peers`

web: {tcp: "127.0.0.1:8037"}
