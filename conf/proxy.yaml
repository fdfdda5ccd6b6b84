# A proxy in front of three servers, with no config server:
#   redisproxy proxy-server -c conf/proxy.yaml
# It routes by its own `groups`, so no config server may manage these servers; steered-proxy.yaml
# is the sample for that. docs/configuration.md describes every key.

log_level: 4                # 0 panic, 1 error, 2 warn, 3 notice, 4 info, 5 debug
log_file: ""                # "" is standard error; a file is rotated hourly and kept three days

cluster:
  addr: 127.0.0.1:9601      # set `password` before listening beyond loopback
  workers: 0                # 0 is one for each usable CPU
  max_clients: 10000        # over all workers

  password: ""              # what clients give to AUTH; also {file: PATH} or {env: NAME}
  users: []                 # for example [{name: app, password: {env: APP}, key_prefixes: ["app:"]}]
  backend_password: ""      # what the proxy gives to the servers

  tls_addr: ""              # a second address, for clients with TLS
  tls_cert: ""
  tls_key: ""
  tls_ca: ""
  backend_tls: false        # to the servers
  control_tls: false        # to the config server

  metrics_addr: ""          # /metrics and /healthz
  slowlog_time: 10ms

  allow_commands: []        # for example [KEYS, CONFIG GET]
  deny_commands: []
  undeclared_keys: refuse   # or report: for a script that uses a key of another slot

  backend_timeout: 5        # seconds
  shutdown_timeout: 10
  drain_timeout: 600        # for clients with TLS, after a reload or an upgrade

  max_value_size: 512mb
  max_request_size: 1gb
  max_inline_size: 64kb
  max_arguments: 4194304
  client_output_limit: 8gb  # unread replies of one client, in memory and on disk
  spool_dir: ""             # where they wait on disk; "" is the system's temporary folder

  cfg_servers: []           # for example [127.0.0.1:19601]; then the last three keys are not used
  admin_password: ""        # the config server's
  announce_addr: ""         # this proxy's name there; "" is `addr`

  layout: flat              # or db-per-slot; it cannot change once keys are stored
  # Each keeps a library's keys together. They cannot change here once keys are stored.
  pins: [celery, bullmq, dramatiq, rq, channels, cacheops, redis-lock]
  groups:                   # each of the slots 0 to 1023, exactly once
  - slots: [0, 340]
    master: 127.0.0.1:9001
  - slots: [341, 681]
    master: 127.0.0.1:9002
  - slots: [682, 1023]
    master: 127.0.0.1:9003
