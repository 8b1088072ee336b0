#!/bin/sh
# Brings Temporal's two databases to the schema of this image. Safe to run at every start.
set -eu

update() {
    tool="temporal-sql-tool --plugin postgres12 --ep postgres -p 5432 -u stepmeter --db $1"
    $tool setup-schema -v 0.0
    $tool update-schema -d "/etc/temporal/schema/postgresql/v12/$2/versioned"
}

update temporal temporal
update temporal_visibility visibility
