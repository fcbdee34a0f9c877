"""PSS/E RAW, CGMES and XIIDM files, which pypowsybl parses."""
