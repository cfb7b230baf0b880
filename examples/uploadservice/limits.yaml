# Edit this while the service runs. A mistake is logged, and changes nothing.
default: free
plans:
  free: [100 files/day, 100 MiB/day, 1 GiB/30 days]
  pro: [1 TiB/month] # needs counters that live over 31 days, as this service's do
users:
  "42": pro
  "77": [3 files/day]
