"""Present a run's `Results`.

html              the entry point, `write_report`, and the content of report.html
tables            the tables with a row for each method, as in the paper
factorial_tables  those with a row for each setting or level, and the overall comparison
markup            the structure of a table, and its rendering through templates/
figures           the figures and their captions; `sweep_figures` has those of a sweep
figure_style      the size, colours and axes that they share
custom_figures    those that the key `figures` names
drawing           the processes that draw them
win_loss          where a custom method wins and loses against the others
refits            what a run changed in the results that were in its folder
console           the message at the end of a run
"""
