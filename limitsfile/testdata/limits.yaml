default: free
plans:
  free: [100 files/day, 5 GiB/day, 50 GiB/30 days]
  pro: [1 TiB/month]
users:
  "42": pro
  "77": [20 GiB/day]
