// Package frameworks shows the upload middleware in echo, gin and gRPC, and
// tests it with them, chi and Connect. It is a module of its own, to keep them
// out of the library's dependencies.
//
//	go -C examples/frameworks test .
package frameworks
