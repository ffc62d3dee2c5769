"""Turn configuration files into a checked `Study`.

load        the entry point, `load_study`
yaml_io     read YAML files and merge them
validate    the schema, and the checks that a schema cannot express
scenarios   the keys `scenarios` and `sweep` -> settings
methods     the keys `methods` and `measures` -> methods and custom measures
printed     the file of published values that the key `judge` names
sweeps      the points of a grid, their names, and the size limits
smoke_test  call each custom generator and measure before the run starts
"""
