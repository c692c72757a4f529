FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10001 doorward \
    && install -d -o doorward -m 0700 /data
COPY --from=build /out/bin/doorward /usr/local/bin/
USER doorward
ENV DOORWARD_DATA_DIR=/data DOORWARD_LISTEN=0.0.0.0:8000
VOLUME /data
EXPOSE 8000
ENTRYPOINT ["doorward"]
CMD ["serve"]
