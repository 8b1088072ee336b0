#!/bin/sh
# Creates TEMPORAL_NAMESPACE and Stepmeter's search attribute. Safe to run at every start.
set -eu

# A server that has just started, and a namespace that has just been made, both fail calls for a while.
retry() {
    tries=1
    until "$@"; do
        [ "$tries" -lt 60 ] || { echo "Gave up on: $*" >&2; exit 1; }
        tries=$((tries + 1))
        sleep 1
    done
}

ensure_namespace() {
    temporal operator namespace describe --namespace "$TEMPORAL_NAMESPACE" >/dev/null 2>&1 ||
        temporal operator namespace create --namespace "$TEMPORAL_NAMESPACE" --retention 168h
}

retry ensure_namespace
retry temporal operator search-attribute create --name StepmeterOrganization --type Keyword
retry temporal workflow count --query 'StepmeterOrganization = "probe"'
