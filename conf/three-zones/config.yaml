# The config servers of docs/deployment.md: one file for both of the pair.
log_file: /var/log/redisproxy/config.log

cluster:
  addr: 0.0.0.0:19601
  http_addr: 127.0.0.1:29601
  cfg_servers: [10.0.0.1:19601, 10.0.0.2:19601]
  keepalive_time: 10
  redis_down_time: 10

  admin_password: {file: /etc/redisproxy/secrets/admin}
  backend_password: {file: /etc/redisproxy/secrets/backend}

  control_tls: true
  tls_ca: /etc/redisproxy/ca.pem
  tls_cert: /etc/redisproxy/secrets/host.pem

  zones:
    a: [10.0.0.1]
    b: [10.0.0.2]
    c: [10.0.0.3]

  groups_ver: "1"
  layout: flat
  pins: [celery, bullmq, dramatiq, rq, channels, cacheops, redis-lock]
  groups:
  - slots: [0, 340]
    master: 10.0.0.1:9001
  - slots: [341, 681]
    master: 10.0.0.2:9001
  - slots: [682, 1023]
    master: 10.0.0.3:9001
