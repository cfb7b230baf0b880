module github.com/quota/quota/examples/tus

go 1.26.0

require (
	github.com/gorilla/csrf v1.7.3-0.20250123201450-9dd6af1f6d30
	github.com/quota/quota v0.0.0
	github.com/stretchr/testify v1.12.1
	github.com/tus/tusd/v2 v2.9.1
)

require (
	github.com/cespare/xxhash/v2 v2.3.0 // indirect
	github.com/golang/snappy v0.0.4 // indirect
	github.com/gorilla/securecookie v1.1.2 // indirect
	github.com/redis/go-redis/v9 v9.24.0 // indirect
	github.com/syndtr/goleveldb v1.0.1-0.20210819022825-2ae1ddf74ef7 // indirect
	github.com/tus/lockfile v1.2.0 // indirect
	go.uber.org/atomic v1.12.0 // indirect
	go.yaml.in/yaml/v3 v3.0.5 // indirect
	golang.org/x/exp v0.0.0-20250106191152-7588d65b2ba8 // indirect
	golang.org/x/sys v0.50.0 // indirect
	golang.org/x/time v0.16.0 // indirect
)

replace github.com/quota/quota => ../../
