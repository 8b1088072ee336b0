-- Temporal's two databases. The image itself creates Stepmeter's, which is named after the user.
CREATE DATABASE temporal;
CREATE DATABASE temporal_visibility;
