"""The tables and every SQL statement. The routines that the statements call are in the migrations."""
