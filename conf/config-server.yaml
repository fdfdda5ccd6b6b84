# A config server for three groups:  redisproxy config-server -c conf/config-server.yaml
# Its proxies must name it in `cfg_servers`, as steered-proxy.yaml does. While a proxy that does
# not, such as that of proxy.yaml, uses these servers, it refuses to move slots.
# Only `groups` is required. docs/configuration.md describes every key.

log_level: 4                # 0 panic, 1 error, 2 warn, 3 notice, 4 info, 5 debug
log_file: ""                # "" is standard error; a file is rotated hourly and kept three days

cluster:
  addr: 127.0.0.1:19601     # for proxies and the console
  state_file: ""            # "" is NAME.state.json beside this file; it has the true routes
  rescue_dir: ""            # for a server's data before it is overwritten; "" is beside the state

  admin_password: ""        # what proxies and the console must give; set it beyond loopback
  backend_password: ""      # what it gives to the servers, and they to each other

  migrate_rate: 0           # keys a second that a migration moves; 0 is no limit
  migrate_by: auto          # or keys, if a move must never make its source fork

  redis_down_time: 60       # seconds of silence before a master is replaced; 0 is never
  share_replicas: true      # lend a spare replica to a group that has none
  notify_command: []        # a program and its arguments, run for each event of `history`

  cfg_servers: []           # the other config server of a pair
  keepalive_time: 600       # seconds of silence before the standby takes over
  etcd: []                  # instead of a pair, for example [http://10.0.0.7:2379]

  # These seed the state at the first start. Later they count only when groups_ver changes.
  groups_ver: "1"
  layout: flat              # or db-per-slot; it cannot change once keys are stored
  # Each keeps a library's keys together. Later, use `pin add` and `pin remove`.
  pins: [celery, bullmq, dramatiq, rq, channels, cacheops, redis-lock]
  groups:                   # each of the slots 0 to 1023, exactly once
  - slots: [0, 340]
    master: 127.0.0.1:9001
  - slots: [341, 681]
    master: 127.0.0.1:9002
  - slots: [682, 1023]
    master: 127.0.0.1:9003
