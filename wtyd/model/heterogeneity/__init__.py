"""How purchase rate and regularity vary from customer to customer."""
