# The proxy of docs/deployment.md. Only `zone` differs between the hosts.
log_file: /var/log/redisproxy/proxy.log

cluster:
  zone: a
  addr: 0.0.0.0:9601
  tls_addr: 0.0.0.0:9602
  metrics_addr: 0.0.0.0:9603
  cfg_servers: [10.0.0.1:19601, 10.0.0.2:19601]
  undeclared_keys: refuse

  users:
  - name: app
    password: {file: /etc/redisproxy/secrets/app}
  admin_password: {file: /etc/redisproxy/secrets/admin}
  backend_password: {file: /etc/redisproxy/secrets/backend}

  control_tls: true
  tls_ca: /etc/redisproxy/ca.pem
  tls_cert: /etc/redisproxy/secrets/host.pem
