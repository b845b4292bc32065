module github.com/fluidkv/fluidkv/contrib/fluidds

go 1.26.0

require (
	github.com/fluidkv/fluidkv v0.0.0
	github.com/ipfs/go-datastore v0.9.2
)

require (
	github.com/google/btree v1.1.3 // indirect
	github.com/google/uuid v1.6.0 // indirect
	github.com/ipfs/go-detect-race v0.0.1 // indirect
)

// This holds in a checkout only. Other modules get the commit that is required above.
replace github.com/fluidkv/fluidkv => ../..
