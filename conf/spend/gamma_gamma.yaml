# Fader, Hardie and Lee (2005): repeat purchases alone.
name: gamma_gamma
first_order: false
covariates: false
drift: false
season: false
