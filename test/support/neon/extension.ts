/** The files of a stand-in for Neon's extension. Its file cache is only two settings and a file. */
export const EXTENSION_FILES = {
  'neon.control': `comment = 'A stand-in for the neon extension'
default_version = '1.1'
relocatable = false
trusted = true
`,

  // The functions must work on a replica, so they keep what they must remember in a file.
  'neon--1.0.sql': String.raw`
-- The setting neon.stand_in_cache_state, else "cached pages". An empty setting means an empty cache.
CREATE FUNCTION get_local_cache_state(max_chunks integer DEFAULT NULL) RETURNS bytea LANGUAGE sql AS $$
  SELECT convert_to(nullif(coalesce(current_setting('neon.stand_in_cache_state', true), 'cached pages'), ''), 'UTF8')
$$;

-- Takes neon.stand_in_prewarm_seconds, then leaves the state, in hex, in the data directory's file "prewarmed".
-- Like the real one, it returns normally when cancelled, and stays marked as active if its backend is ended.
CREATE FUNCTION prewarm_local_cache(state bytea, n_workers integer DEFAULT 1) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  directory text := current_setting('data_directory');
BEGIN
  IF (pg_stat_file('prewarm_active', true)).size > 0 THEN
    RAISE 'another prewarm is still active';
  END IF;
  BEGIN
    EXECUTE format('COPY (SELECT 1) TO %L', directory || '/prewarm_active');
    PERFORM pg_sleep(coalesce(nullif(current_setting('neon.stand_in_prewarm_seconds', true), ''), '0')::float8);
    EXECUTE format('COPY (SELECT %L) TO %L', encode(state, 'hex'), directory || '/prewarmed');
  EXCEPTION WHEN query_canceled THEN
    NULL;
  END;
  EXECUTE format('COPY (SELECT WHERE false) TO %L', directory || '/prewarm_active');
END
$$;

-- A page for each byte of the last state, of which one was skipped.
CREATE FUNCTION get_prewarm_info(
  OUT total_pages integer, OUT prewarmed_pages integer, OUT skipped_pages integer, OUT active_workers integer
) LANGUAGE sql AS $$
  SELECT pages, greatest(pages - 1, 0), least(pages, 1), 0
  FROM (SELECT coalesce((pg_stat_file('prewarmed', true)).size / 2, 0)::integer) AS last (pages)
$$;
`,

  'neon--1.0--1.1.sql': '-- Only so that there is a version to update to.\n',
};
