"""From a fitted model to answers: about customers, about the business, and about their value."""
