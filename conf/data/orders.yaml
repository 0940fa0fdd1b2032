path: null # a simulated shop
table: null # where the path is the URL of a database
query: null
cutoff: null
end: null
period: 1d
covariates: []
customer_table: null

# How to read the file; null works it out. See docs/input.md.
format: orders
customer_column: null
date_column: null
amount_column: null
quantity_column: null
price_column: null
discount_column: null
ended_column: null # dates on which customers are known to have left
date_order: null
date_format: null
time_unit: null
timezone: null
decimal: null
header: true
delimiter: null
encoding: null
sheet: null
cycle_start: null
cycle_end: null

# What the rows mean.
keep: null # such as status:paid
drop: null
amount_per: null # row, or the column of order numbers
refunds: order # or customer, to net refunds that have no order number too
observed_until: null # a date or today, if that is after the last order
rules_off: []
