"""Present a run's `Results`.

html      the entry point, `write_report`, and the content of report.html
tables    the content of the tables
markup    the structure of a table, and its rendering through templates/
figures   the figures and their captions
drawing   the processes that draw them
win_loss  where a custom method wins and loses against the others
refits    what a run changed in the results that were in its folder
console   the message at the end of a run
"""
