snakemake regression --configfile mine.yaml --config seed=7 only_scenarios=Drawn only_methods=cut
