rmbc run regression --configfile mine.yaml
