# Three members and two coordinators on regtest, to try things on. A real committee's members share no machine.
#   SECRET=... docker compose -f deploy/compose.yml up
name: covenant

x-daemon: &daemon
  image: covenant
  pull_policy: never
  restart: on-failure
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits: {core: 0, memlock: 8388608}
  # Equal limits leave no swap.
  mem_limit: 512m
  memswap_limit: 512m
  volumes: ["data:/data", "runtime:/dev/shm"]
  environment:
    COVENANT_BITCOIN_RPC: http://bitcoin:18443
    COVENANT_BITCOIN_USER: covenant
    COVENANT_BITCOIN_PASSWORD: ${SECRET:?choose a password for Bitcoin Core and PostgreSQL}
    PGPASSWORD: ${SECRET}
    DATABASE: postgres://covenant@postgres/covenant
  depends_on:
    form: {condition: service_completed_successfully}
    postgres: {condition: service_healthy}

services:
  bitcoin:
    image: bitcoin/bitcoin:30
    command: [-regtest, -listen=0, -rpcbind=0.0.0.0, -rpcallowip=0.0.0.0/0, -rpcuser=covenant, "-rpcpassword=${SECRET}"]
    volumes: ["bitcoin:/home/bitcoin/.bitcoin"]
    ports: ["127.0.0.1:18443:18443"]
    healthcheck:
      test: [CMD, bitcoin-cli, -regtest, -rpcuser=covenant, "-rpcpassword=${SECRET}", getblockcount]
      interval: 2s
      retries: 30
  postgres:
    image: postgres:17
    environment: {POSTGRES_USER: covenant, POSTGRES_PASSWORD: "${SECRET}"}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck: {test: [CMD, pg_isready, -h, 127.0.0.1, -U, covenant], interval: 2s, retries: 30}
  form:
    <<: *daemon
    build: {context: .., dockerfile: deploy/Dockerfile}
    pull_policy: build
    restart: "no"
    entrypoint: [form-committee.sh]
    depends_on: {bitcoin: {condition: service_healthy}}
  hub-1: {<<: *daemon, command: coordinator run --config hub-1/coordinator.toml, ports: ["127.0.0.1:7480:7480"]}
  hub-2: {<<: *daemon, command: coordinator run --config hub-2/coordinator.toml, ports: ["127.0.0.1:7482:7480"]}
  alpha: {<<: *daemon, command: signer run --config alpha/signer.toml}
  beta: {<<: *daemon, command: signer run --config beta/signer.toml}
  gamma: {<<: *daemon, command: signer run --config gamma/signer.toml}

volumes:
  bitcoin:
  data:
  postgres:
  # In memory, and kept for as long as any container uses it, so that it outlives one signer's restart.
  runtime:
    driver_opts: {type: tmpfs, device: tmpfs, o: "uid=7400,mode=700"}
