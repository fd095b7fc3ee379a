"""The rows of the ledger, and one process's view of them.

The invariant: a process counts the stored sums plus its own unwritten rows, and each row once. So a
limit holds as soon as a charge is posted, also while the disk is slow or full. For example:

    step                                  stored   unwritten   this process counts
    it starts from the store's sums       $4                   $4
    `Ledger.post`, an entry of $2         $4       $2          $6
    another process writes $1             $5       $2          $6
    `Ledger.request`, and `Ledger.take`   $7                   $7
"""
