"""Backs Stepmeter's tables up and restores them in place, while Stripe, Temporal and the workers go on."""

BACK_UP = """
    DROP SCHEMA IF EXISTS backup CASCADE;
    CREATE SCHEMA backup;
    DO $$ DECLARE name text; BEGIN
        FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'stepmeter' LOOP
            EXECUTE format('CREATE TABLE backup.%I AS TABLE stepmeter.%I', name, name);
        END LOOP;
    END $$"""

# As a replica, PostgreSQL runs no triggers and checks no foreign keys, just as when it loads a dump.
RESTORE = """
    DO $$ DECLARE name text; BEGIN
        SET LOCAL session_replication_role = replica;
        FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'backup' LOOP
            EXECUTE format('DELETE FROM stepmeter.%I', name);
            EXECUTE format('INSERT INTO stepmeter.%I OVERRIDING SYSTEM VALUE TABLE backup.%I', name, name);
        END LOOP;
    END $$"""
