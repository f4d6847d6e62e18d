#!/bin/sh
# Forms the committee of compose.yml in the present folder, once. It holds every key, so it is for regtest only.
set -eu
[ ! -f committee.toml ] || exit 0

hub() {
    name=$1
    shift
    covenant coordinator init --dir "$name" --committee committee.toml --address "$name:7400" --http-listen 0.0.0.0:7480 \
        --database "$DATABASE" "$@" > "$name.card"
}
hub hub-1 --url http://127.0.0.1:7480
# One seed, so that either can raise the fee of the other's challenge.
install -d -m 700 hub-2
cp -p hub-1/seed hub-2/
hub hub-2 --url http://127.0.0.1:7482 --keep-key

for name in alpha beta gamma; do
    covenant signer init --dir $name --name $name --committee committee.toml > $name.card
done
covenant committee create --network regtest --out committee.toml ./*.card
