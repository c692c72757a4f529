# Traefik as the proxy, which asks Doorward about each request. docs/containers.md has the steps.
# Put your own domain in place of example.com, here and in doorward.toml.
name: doorward-traefik

services:
  traefik:
    image: traefik:v3.7
    command:
      - --providers.docker.exposedbydefault=false
      - --global.checknewversion=false
      - --entrypoints.web.address=:80
      - --entrypoints.web.http.redirections.entrypoint.to=websecure
      - --entrypoints.websecure.address=:443
      - --entrypoints.websecure.asdefault=true
      - --entrypoints.websecure.http.tls.certresolver=acme
      # Without this, Traefik cuts an upload after 60 seconds.
      - --entrypoints.websecure.transport.respondingtimeouts.readtimeout=0s
      # Traefik accepts the terms of service of Let's Encrypt for you.
      - --certificatesresolvers.acme.acme.tlschallenge=true
      - --certificatesresolvers.acme.acme.storage=/certificates/acme.json
    ports: ["80:80", "443:443"]
    volumes:
      - certificates:/certificates
      - /var/run/docker.sock:/var/run/docker.sock:ro
    networks:
      default:
        ipv4_address: 172.30.80.2
    restart: unless-stopped

  doorward:
    build: ../..
    environment:
      DOORWARD_CONFIG: /etc/doorward.toml
    volumes:
      - doorward:/data
      - ./doorward.toml:/etc/doorward.toml:ro
    labels:
      traefik.enable: "true"
      # Doorward gets the whole sign-in host, and /_doorward/ on the host of each app.
      traefik.http.routers.doorward.rule: Host(`auth.example.com`) || (Host(`app.example.com`) && PathPrefix(`/_doorward/`))
      traefik.http.routers.doorward.middlewares: doorward-passed-on
      traefik.http.routers.doorward.service: doorward
      traefik.http.middlewares.doorward-passed-on.headers.customrequestheaders.X-Doorward-Passed-On: "1"
      traefik.http.services.doorward.loadbalancer.server.port: "8000"
    cap_drop: [ALL]
    restart: unless-stopped

  # Yours goes here. It publishes no port, so the only way to it is through Traefik.
  app:
    image: traefik/whoami
    labels:
      traefik.enable: "true"
      traefik.http.routers.app.rule: Host(`app.example.com`)
      traefik.http.routers.app.middlewares: app-doorward
      traefik.http.routers.app.service: app
      traefik.http.middlewares.app-doorward.forwardauth.address: http://doorward:8000/_doorward/verify/traefik?doorward_app=app
      traefik.http.middlewares.app-doorward.forwardauth.trustforwardheader: "false"
      traefik.http.middlewares.app-doorward.forwardauth.authresponseheadersregex: (?i)^(remote[^a-z0-9].*|cookie|authorization|x-api-key)$$
      traefik.http.services.app.loadbalancer.server.port: "80"
    restart: unless-stopped

networks:
  default:
    ipam:
      config:
        # The other containers get their addresses from ip_range, so none can take Traefik's.
        - subnet: 172.30.80.0/24
          gateway: 172.30.80.1
          ip_range: 172.30.80.128/25

volumes:
  certificates:
  doorward:
