# A proxy in front of three servers:  redisproxy proxy-server -c conf/proxy.yaml
# It needs `cfg_servers` or `groups`. docs/configuration.md describes every key.

log_level: 4                # 0 panic, 1 error, 2 warn, 3 notice, 4 info, 5 debug
log_file: ""                # "" is standard error; a file is rotated hourly and kept three days

cluster:
  addr: 127.0.0.1:9601      # set `password` before listening beyond loopback
  workers: 0                # 0 is one for each usable CPU
  max_clients: 10000        # over all workers

  password: ""              # what clients give to AUTH
  backend_password: ""      # what the proxy gives to the servers

  allow_commands: []        # for example [KEYS, CONFIG GET]
  deny_commands: []

  backend_timeout: 5        # seconds
  shutdown_timeout: 10

  max_value_size: 512mb
  max_request_size: 1gb
  max_inline_size: 64kb
  max_arguments: 4194304
  client_output_limit: 8gb  # unread replies of one client, in memory and on disk
  spool_dir: ""             # where they wait on disk; "" is the system's temporary folder

  cfg_servers: []           # for example [127.0.0.1:19601]; then `layout` and `groups` are not used
  admin_password: ""        # the config server's
  announce_addr: ""         # this proxy's name there; "" is `addr`

  layout: db-per-slot       # or flat; it cannot change once keys are stored
  groups:                   # each of the slots 0 to 1023, exactly once
  - slots: [0, 340]
    master: 127.0.0.1:9001
  - slots: [341, 681]
    master: 127.0.0.1:9002
  - slots: [682, 1023]
    master: 127.0.0.1:9003
