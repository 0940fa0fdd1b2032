"""Each customer's exact posterior, by quadrature."""
