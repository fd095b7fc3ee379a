"""Works out what a session has spent, from three sources that show the same money.

A call in the agent's log is exact. A reading of the agent's running total adds only what the calls
don't show. An estimate covers a call that neither shows yet, and gives way to both.

The invariant: money is charged once, by whichever source shows it first. The session's `Tally`
remembers what one source has charged and the others have yet to show. For example:

    what arrives       charge   the tally then notes
    a call of $2       $2.00    the next reading will repeat $2
    a reading, $5.10   $3.10    readings are $3.10 ahead of the log
    a late call, $3    nothing  readings are $0.10 ahead of the log

`arithmetic` has those steps as pure functions. `SpendCounter` alone holds the tally, and posts what
they return. `CallCharger` hands it the logged calls, which `CallPricer` prices. `LogCheck` notices
calls that the log lacks, and `SessionMeter` ties them all together.
"""
