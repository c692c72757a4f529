FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# `--build-arg PROFILE=release` builds sooner, and gives a slower binary.
ARG PROFILE=dist
RUN cargo install --locked --profile "$PROFILE" --path . --root /out

FROM debian:bookworm-slim
# Each build should get the newest authorities, so their version is not pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 doorward \
    && useradd --uid 10001 --gid doorward --home-dir /data --shell /usr/sbin/nologin doorward \
    && install -d -o doorward -g doorward -m 0700 /data
COPY --from=build /out/bin/doorward /usr/local/bin/
USER 10001:10001
WORKDIR /data
ENV DOORWARD_DATA_DIR=/data DOORWARD_LISTEN=0.0.0.0:8000
VOLUME /data
EXPOSE 8000
# The check sees the container's variables, but not the flags of its command.
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s CMD ["doorward", "health"]
ENTRYPOINT ["doorward"]
CMD ["serve"]
