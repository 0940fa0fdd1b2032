"""The engine for whole periods, which the default model uses: tables on grids that all customers share."""
