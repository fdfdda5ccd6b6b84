# A proxy that takes its routes from the config server of config-server.yaml:
#   redisproxy proxy-server -c conf/steered-proxy.yaml
# proxy.yaml shows the other keys, and docs/configuration.md describes them all.

cluster:
  addr: 127.0.0.1:9601      # set `password` before listening beyond loopback
  cfg_servers: [127.0.0.1:19601]
  undeclared_keys: refuse   # or report: for a script that uses a key of another slot
  admin_password: ""        # the config server's
  backend_password: ""      # what the proxy gives to the servers
