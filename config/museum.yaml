# A gallery of old machines on a private network, run by config/fsgate.service.
# The store is mirrored on two disks, and one machine is on a serial line.

store:
  backend:
    type: mirror
    devices:
      - {type: image, path: /var/lib/fsgate/store.img, size: 64GiB}
      - {type: image, path: /srv/fsgate/store.img, size: 64GiB}
  partitions: {A: 75%, B: 25%}
  scrub: 30d                            # reads both disks, and heals each from the other
  snapshots: {hourly: 24, daily: 14, weekly: 8}   # a visitor's mistake can be undone
control: /var/lib/fsgate/control.sock   # the service cannot write beside this file, in /etc
audit: {path: /var/lib/fsgate/audit.jsonl}   # who logged on, and who changed what
timezone: Europe/London
archive: {to: /srv/fsgate/archive, every: 24h}   # the files marked Archive, as in 1983

limits:
  connections: 200
  logon_timeout: 10m

users:
  curator:
    password_env: CURATOR_PASSWORD      # needed only until the account has a password
    privileges: [admin]
    groups: [staff]
    acts_for: [ucsb]
  visit:
    filestore_password: ""              # Edinburgh's null password: anything matches it
    partition: B
    quota: 5MiB
    supervisor: staff                   # the staff have an owner's rights in this home
  ucsb: {quota: 100MiB}

listeners:
  # All but SFTP are cleartext, so they listen only on the gallery's own network.
  - {protocol: filestore-1977, serial: {device: /dev/ttyUSB0, baud: 9600}, client: P15}
  - {protocol: filestore-1983, tcp: "192.168.77.1:1983"}
  - {protocol: nfile, tcp: "192.168.77.1:59"}
  - {protocol: qfile, chaos: FILE, replace: new-version}
  - {protocol: smfs, ncp: /run/ncp/ncp.sock, user: ucsb}
  - {protocol: sftp, tcp: "0.0.0.0:2222", case: exact}

chaosnet:
  address: "3060"
  name: GALLERY
  udp: "192.168.77.1:42043"
  peers:                                # only these are heard, and they reach each other through us
    CADR: {address: "3050", udp: "192.168.77.20:42042", system: LISPM}
    AI: {address: "3130", udp: "192.168.77.21:42042", system: ITS}

edinburgh:
  clients:
    P15: {boot: /curator/p15.boot}
  printer:
    command: [lp, -d, gallery]

web: {tcp: "127.0.0.1:8037"}
