"""All eight tables of Alla, Gräßle and Hinze beside the printed values, and the figures.

The tables are saved as output/paper_tables.md. docs/theory/paper.md discusses the differences.

    mpirun -n 2 python demos/paper_tables.py
"""

import paper_test1
import paper_test2
import paper_test3
from paper.report import Tables

if __name__ == "__main__":
    tables = Tables("paper_tables")
    for test in (paper_test1, paper_test2, paper_test3):
        test.main(tables)
