"""The periodic engine for a mixture of habitual buyers and buyers on a schedule."""
