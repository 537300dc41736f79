#!/usr/bin/env bash
# Print a site's three Secrets, with its agents dealt out among PODS pods:
#   make-secrets.sh SITE PODS [OPERATOR] | kubectl apply --server-side -f -
set -euo pipefail
site=${1:?give the site} pods=${2:?give the number of pods} operator=${3:-operator}

secret() { printf -- '---\napiVersion: v1\nkind: Secret\nmetadata: {name: %s}\ndata:\n' "$1"; }
entry() { printf '  %s: %s\n' "$1" "$(base64 | tr -d '\n')"; }

cd "$site/agents"
others=()
for folder in *; do [[ $folder == "$operator" ]] || others+=("$folder"); done
if [[ ! -d $operator ]] || ((pods < 1 || pods > ${#others[@]})); then
  echo "the site needs a folder '$operator', and an agent for each of $pods pods" >&2
  exit 2
fi

secret gridbazaar-broker
for file in broker.json secret.key; do entry "$file" <"../broker/$file"; done
secret gridbazaar-operator
tar -czf - -- "$operator" | entry operator.tar.gz
secret gridbazaar-agents
for ((pod = 0; pod < pods; pod++)); do
  share=()
  for ((place = pod; place < ${#others[@]}; place += pods)); do share+=("${others[place]}"); done
  tar -czf - -- "${share[@]}" | entry "gridbazaar-agents-$pod.tar.gz"
done
