# From the repository's root: docker build -f daemon/deploy/Dockerfile -t compactd:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --locked --release --package compactd

FROM debian:bookworm-slim
# S3 over TLS trusts the system's roots.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/target/release/compactd /usr/local/bin/compactd
# Numeric, so that Kubernetes can verify `runAsNonRoot`.
USER 65532:65532
EXPOSE 9464
ENTRYPOINT ["compactd"]
CMD ["--help"]
