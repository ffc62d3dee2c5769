# Each description completes the error message "... Give <description>."
$schema: https://json-schema.org/draft/2020-12/schema
type: object
description: a mapping with seed, replications, outdir, methods and scenarios
required: [seed, replications, outdir, methods, scenarios]
additionalProperties: false
properties:
  seed:
    anyOf: [{const: authors}, {type: integer, minimum: 0}]
    description: a whole number from 0, or the word authors
  replications: {$ref: "#/$defs/replications"}
  max_replications: {$ref: "#/$defs/replications"}
  only_replications:
    type: [string, integer]
    pattern: "^[1-9][0-9]{0,5}(-[1-9][0-9]{0,5})?(,[1-9][0-9]{0,5}(-[1-9][0-9]{0,5})?)*$"
    minimum: 1
    description: numbers or ranges with commas, such as 1-20,501-1000
  outdir: {type: string, pattern: "^[^{}\\n]+$", description: a folder's path without braces}
  title: {type: string, description: the report's title}
  judge:
    type: string
    description: a table of printed values, or one of paper, authors, authors_small and none
  baseline: {type: string, description: the name of a method}
  reference: {type: string, description: the folder of a frozen run}
  phytoplankton: {type: string, description: the path of phytoplankton_acoustic_data.RData}
  only_methods: {$ref: "#/$defs/names"}
  only_scenarios: {$ref: "#/$defs/names"}
  conditions:
    type: array
    minItems: 1
    items: {enum: [clean, contaminated]}
    description: clean, contaminated or both
  bad_by: {enum: [mcr, mcr_all], description: mcr or mcr_all}
  refit: {const: failed, description: the word failed}
  regression:
    type: object
    description: a mapping with allowance or replications
    additionalProperties: false
    properties:
      allowance:
        type: [number, object]
        minimum: 0
        maximum: 1
        additionalProperties: {type: number, minimum: 0, maximum: 1}
        description: the share of fits that may move, from 0 to 1, or such a share for each method
      replications: {type: integer, minimum: 1, description: a whole number from 1}
  batch_size: {$ref: "#/$defs/batch_size"}
  time_limit: {$ref: "#/$defs/time_limit"}
  sweep: {$ref: "#/$defs/sweep"}
  max_fits: {type: integer, minimum: 1, description: "the most fits that a study may have"}
  measures:
    type: object
    description: a mapping from names to functions
    propertyNames: {$ref: "#/$defs/name"}
    additionalProperties: {$ref: "#/$defs/measure"}
  figures:
    type: object
    description: a mapping from names to functions
    propertyNames: {$ref: "#/$defs/name"}
    additionalProperties: {$ref: "#/$defs/figure"}
  extra: {description: "anything: it is for your own rules"}
  tables:
    type: object
    description: a mapping with measures, methods, rows or names
    additionalProperties: false
    properties:
      measures: {$ref: "#/$defs/names", uniqueItems: true}
      methods: {$ref: "#/$defs/names", uniqueItems: true}
      rows: {type: string, description: a parameter in a method's sweep}
      names:
        type: object
        description: a line of text to show for each name
        additionalProperties: {$ref: "#/$defs/text"}
  methods:
    type: object
    description: at least one method, as a name with its class and params
    minProperties: 1
    propertyNames: {$ref: "#/$defs/name"}
    additionalProperties: {$ref: "#/$defs/method"}
  scenarios:
    type: object
    description: at least one scenario, as a name with its definition
    minProperties: 1
    propertyNames: {$ref: "#/$defs/name"}
    additionalProperties: {$ref: "#/$defs/scenario"}

$defs:
  name:
    type: string
    pattern: "^[A-Za-z][A-Za-z0-9_.+-]{0,39}(?![\\s\\S])"
    description: a name of up to 40 letters, digits and _ . + - that starts with a letter
  replications:
    {type: integer, minimum: 1, maximum: 100000, description: "a whole number from 1 to 100,000"}
  own_replications:
    anyOf:
      - {$ref: "#/$defs/replications"}
      - {type: object, additionalProperties: {$ref: "#/$defs/replications"}}
    description: "a whole number from 1 to 100,000, or one for each of some points, as in {n=100: 50}"
  names: {type: array, minItems: 1, items: {type: string}, description: names separated by commas}
  batch_size: {type: integer, minimum: 1, description: "the replications in one job, at least 1"}
  time_limit:
    {type: number, exclusiveMinimum: 0, maximum: 1000000, description: the seconds allowed for one fit}
  n: {type: integer, minimum: 2, maximum: 10000000, description: "a number of rows from 2 to 10,000,000"}
  contamination: {type: number, minimum: 0, exclusiveMaximum: 1, description: a share from 0 to below 1}
  rows: {type: array, minItems: 1, items: {type: array, minItems: 1, items: {type: number}}}
  text: {type: string, pattern: "^[^\\n\\r]{1,200}(?![\\s\\S])"}
  code:
    type: string
    pattern: "^(.+\\.py:|\\w+(\\.\\w+)*\\.)\\w+$"
    description: file.py:name or package.name
  params: {type: object, description: a mapping from parameter names to values}
  sweep:
    type: object
    description: "at least one key, each with a list of different values, as in n: [50, 100]"
    minProperties: 1
    propertyNames: {pattern: "^\\w+(\\.\\w+)?$"}
    additionalProperties: {type: array, minItems: 1, uniqueItems: true}
  measure:
    type: object
    description: file.py:function, or a mapping with function, better and name
    required: [function]
    additionalProperties: false
    properties:
      function: {$ref: "#/$defs/code"}
      better: {enum: [lower, higher], description: lower or higher}
      name: {$ref: "#/$defs/text", description: a line of text}
  figure:
    type: object
    description: file.py:function, or a mapping with function and name
    required: [function]
    additionalProperties: false
    properties:
      function: {$ref: "#/$defs/code"}
      name: {$ref: "#/$defs/text", description: a line of text}
  command:
    type: [array, string]
    minItems: 1
    pattern: "\\S"
    items: {type: [string, number]}
    description: a program and its arguments
  method:
    type: object
    description: a mapping with class or function and params, or with command
    additionalProperties: false
    properties:
      class: {$ref: "#/$defs/code"}
      function: {$ref: "#/$defs/code"}
      object: {type: string, description: "class or function instead; only rmbc.study.compare sets this key"}
      params: {$ref: "#/$defs/params"}
      by_scenario:
        type: object
        description: a mapping from scenarios to the parameters that differ there
        additionalProperties: {$ref: "#/$defs/params"}
      sweep: {$ref: "#/$defs/sweep"}
      tune:
        type: object
        description: a measure's name, or a mapping with measure and per_setting
        required: [measure]
        additionalProperties: false
        properties:
          measure: {type: string}
          per_setting: {$ref: "#/$defs/switch"}
      labels: {type: string, pattern: "^\\w+$", description: "a name such as trimmed_labels_ or predict_proba, or the word ellipsoids"}
      keep:
        type: array
        uniqueItems: true
        items: {type: string, pattern: "^\\w+$"}
        description: a list of the fitted object's attributes, such as [n_iter_]
      own:
        type: array
        uniqueItems: true
        items: {enum: [density, outliers]}
        description: density, outliers or both
      command: {$ref: "#/$defs/command"}
      version: {$ref: "#/$defs/command"}
      batch_size: {$ref: "#/$defs/batch_size"}
      time_limit: {$ref: "#/$defs/time_limit"}
      on_request: {$ref: "#/$defs/switch"}
      heading: {$ref: "#/$defs/text", description: a line of text}
  scenario:
    if: {type: object, required: [generator]}
    then: {$ref: "#/$defs/generated"}
    else:
      if: {type: object, required: [file]}
      then: {$ref: "#/$defs/table"}
      else:
        if: {type: object, required: [dataset]}
        then: {$ref: "#/$defs/packaged"}
        else: {$ref: "#/$defs/normal"}
  packaged:
    description: a mapping with dataset
    additionalProperties: false
    properties:
      dataset:
        enum: [iris, wine, breast_cancer, penguins]
        description: one of iris, wine, breast_cancer and penguins
      contamination: {$ref: "#/$defs/contamination"}
      outliers: {$ref: "#/$defs/outliers"}
      standardise: {$ref: "#/$defs/switch"}
      missing: {$ref: "#/$defs/contamination"}
      bad_cells: {$ref: "#/$defs/contamination"}
      bad_values: {$ref: "#/$defs/bad_values"}
      replications: {$ref: "#/$defs/own_replications"}
  generated:
    description: a mapping with generator and params
    additionalProperties: false
    properties:
      generator: {$ref: "#/$defs/code"}
      params: {$ref: "#/$defs/params"}
      nominal_contamination:
        anyOf: [{$ref: "#/$defs/contamination"}, {type: string}]
        description: a share from 0 to below 1, or the name of the generator's parameter that has it
      contamination: {$ref: "#/$defs/contamination"}
      outliers: {$ref: "#/$defs/outliers"}
      standardise: {$ref: "#/$defs/switch"}
      missing: {$ref: "#/$defs/contamination"}
      bad_cells: {$ref: "#/$defs/contamination"}
      bad_values: {$ref: "#/$defs/bad_values"}
      replications: {$ref: "#/$defs/own_replications"}
  table:
    description: a mapping with file, and label for the column of classes
    required: [label]
    additionalProperties: false
    properties:
      file: {type: string, description: the path of a table}
      label: {type: string, description: a column's name or number}
      outlier_label: {type: string, description: the label of the outliers}
      columns: {$ref: "#/$defs/columns"}
      exclude: {$ref: "#/$defs/columns"}
      sheet: {type: string, description: a sheet's name or number}
      encoding: {type: string, description: an encoding such as cp1250}
      delimiter: {type: string, description: "one character, tab or space"}
      decimal: {enum: [".", ","], description: "'.' or ','"}
      header: {$ref: "#/$defs/switch"}
      skip: {type: integer, minimum: 0, description: the number of lines above the table}
      skip_incomplete: {$ref: "#/$defs/switch"}
      nominal_contamination: {$ref: "#/$defs/contamination"}
      contamination: {$ref: "#/$defs/contamination"}
      outliers: {$ref: "#/$defs/outliers"}
      standardise: {$ref: "#/$defs/switch"}
      missing:
        type: [number, string, array]
        items: {type: [number, string]}
        description: a list of the file's codes for missing values, or a share of cells to delete
      bad_cells: {$ref: "#/$defs/contamination"}
      bad_values: {$ref: "#/$defs/bad_values"}
      replications: {$ref: "#/$defs/own_replications"}
  switch: {type: boolean, description: true or false}
  columns: {type: [string, array], items: {type: string}, description: a list of columns}
  normal:
    type: object
    description: a mapping with at least n, weights, means and covariances, or with generator, file or dataset
    required: [n, weights, means, covariances]
    additionalProperties: false
    properties:
      n: {$ref: "#/$defs/n"}
      weights:
        anyOf: [{const: equal}, {type: array, items: {type: number, exclusiveMinimum: 0}}]
        description: a positive number for each cluster, or the word equal
      means:
        $ref: "#/$defs/rows"
        maxItems: 1000
        description: a list of numbers for each of at most 1000 clusters
      covariances:
        anyOf:
          - {const: random}
          - {type: array, items: {anyOf: [{type: number}, {$ref: "#/$defs/rows"}]}}
        description: a matrix or a variance for each cluster, or the word random
      separation: {type: number, minimum: 0, description: a number from 0 that multiplies the distances between the means}
      noise_features: {type: integer, minimum: 0, description: a whole number from 0}
      degrees_of_freedom: {type: number, exclusiveMinimum: 2, description: a number above 2}
      contamination: {$ref: "#/$defs/contamination"}
      outliers: {$ref: "#/$defs/outliers"}
      missing: {$ref: "#/$defs/contamination"}
      bad_cells: {$ref: "#/$defs/contamination"}
      bad_values: {$ref: "#/$defs/bad_values"}
      replications: {$ref: "#/$defs/own_replications"}
  outliers:
    type: object
    description: a mapping with at least box
    required: [box]
    additionalProperties: false
    properties:
      box:
        anyOf: [{const: doubled}, {$ref: "#/$defs/rows"}]
        description: a [low, high] for each feature, or the word doubled
      count: {enum: [binomial, fixed], description: binomial or fixed}
      redraw: {$ref: "#/$defs/switch"}
  interval: {type: array, minItems: 2, maxItems: 2, items: {type: number}}
  bad_values:
    description: "shift or multiply, or one of {shift: [4, 10]}, {uniform: [-10, 10]} and {multiply: [10, 100]}"
    if: {type: string}
    then: {enum: [shift, multiply]}
    else:
      type: object
      oneOf: [{required: [shift]}, {required: [uniform]}, {required: [multiply]}]
      additionalProperties: false
      properties:
        shift: {$ref: "#/$defs/interval"}
        uniform: {$ref: "#/$defs/interval"}
        multiply: {type: array, minItems: 1, items: {type: number}}
        redraw: {$ref: "#/$defs/switch"}
