# Doorward as the proxy, with certificates that it gets itself. Edit doorward.toml first.
# docs/containers.md has the steps.
name: doorward-https

services:
  doorward:
    build: ../..
    environment:
      DOORWARD_CONFIG: /etc/doorward.toml
      DOORWARD_LISTEN: 0.0.0.0:443
    ports: ["80:80", "443:443"]
    volumes:
      - doorward:/data
      - ./doorward.toml:/etc/doorward.toml:ro
    # Doorward is not root. This lets it open ports 80 and 443, inside its container only.
    sysctls:
      net.ipv4.ip_unprivileged_port_start: 0
    cap_drop: [ALL]
    restart: unless-stopped

  # Yours goes here. It publishes no port, so the only way to it is through Doorward.
  app:
    image: traefik/whoami
    restart: unless-stopped

volumes:
  doorward:
