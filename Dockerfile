# A static mcring in an otherwise empty image. docs/deployment.md says how to run it.
ARG RUST_IMAGE=rust:1.95-slim-bookworm

FROM ${RUST_IMAGE} AS build
# `make test-docker` finds the layers of its own builds by this label, and removes them.
ARG TEST_ID
LABEL mcring-test=$TEST_ID
# "quick" builds several times sooner, and is fit only for tests.
ARG CARGO_PROFILE=release
# Naming a target keeps these flags from procedural macros, which cannot be static. scripts/dist
# reads the flags from here.
ENV CARGO_BUILD_TARGET=host-tuple \
    CARGO_INCREMENTAL=0 \
    RUSTFLAGS="-C target-feature=+crt-static -C strip=symbols"
WORKDIR /src

# The dependencies get a layer of their own, which an edit of the source does not rebuild. Cargo
# would refuse a manifest whose benchmarks are missing.
COPY Cargo.toml Cargo.lock ./
RUN mkdir src && echo 'fn main() {}' > src/main.rs \
    && sed -i '/^\[\[bench\]\]/,/^$/d' Cargo.toml \
    && cargo build --locked --profile "$CARGO_PROFILE"

COPY . .
# Without the touch, the real main.rs would look older than the build of the empty one.
RUN touch src/main.rs \
    && cargo install --locked --profile "$CARGO_PROFILE" --path . --no-track --root /image/usr \
    && install -D -m 644 -t /image/usr/share/doc/mcring LICENSE-* \
    && install -D -m 644 -t /image/etc/ssl/certs /etc/ssl/certs/ca-certificates.crt

FROM scratch
LABEL org.opencontainers.image.title="mcring" \
      org.opencontainers.image.description="A sharding memcached proxy" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=build /image /
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
# These apply when there is no configuration file. The grace period, the drain and the exit fit in
# the ten seconds that `docker stop` allows.
ENV MCRING_LISTEN=0.0.0.0:11211 \
    MCRING_ADMIN=0.0.0.0:9211 \
    MCRING_SHUTDOWN_GRACE=3s
EXPOSE 11211 9211
HEALTHCHECK --interval=5s --timeout=6s --start-period=10s CMD ["mcring", "ready"]
ENTRYPOINT ["mcring"]
