# One app behind Doorward, over plain HTTP on port 8000. docs/containers.md has the steps.
# The setup link is in the log: docker compose logs doorward
services:
  doorward:
    build: ..
    environment:
      DOORWARD_UPSTREAM: http://app:80
    ports: ["8000:8000"]
    volumes: ["doorward:/data"]
    cap_drop: [ALL]
    restart: unless-stopped

  # Yours goes here. It publishes no port, so the only way to it is through Doorward.
  app:
    image: traefik/whoami
    restart: unless-stopped

volumes:
  doorward:
