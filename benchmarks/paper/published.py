"""Tables 1 and 2 of Murakami, Shirota, Kajita and Kajita, arXiv:2410.07229, for each case."""

PROCESSES = ("space", "time", "cycle", "space:time", "space:cycle")

# The share of runs that selected each process, for each coefficient.
SELECTED = {
    "I": [[1, 1, 0.34, 0.52, 0.17], [1, 1, 1, 1, 0.95], [0.33, 0.17, 0.07, 0.03, 0.03]],
    "II": [[1, 1, 0.41, 0.25, 0.06], [0.37, 0.59, 0.23, 0.02, 0.04], [1, 1, 0.99, 1, 0.89]],
    "III": [[1, 1, 1, 1, 0.93], [0.92, 0.75, 0.26, 0.58, 0.28], [0.94, 0.81, 0.38, 0.58, 0.28]],
}

# The mean sd of each estimated coefficient, over the runs that called it varying.
SD = {"I": [1.01, 1.81, 0.09], "II": [1.00, 0.06, 0.96], "III": [0.90, 0.14, 0.14]}
