# From the repository's root: docker build -f deploy/Dockerfile -t covenant .
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 7400 covenant && install -d -o covenant -m 700 /data
COPY --from=build /source/target/release/covenant /usr/local/bin/
COPY deploy/form-committee.sh /usr/local/bin/
USER covenant
WORKDIR /data
ENTRYPOINT ["covenant"]
