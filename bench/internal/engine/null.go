package engine

import "context"

// OpenNull opens an engine that stores nothing and finds an empty value under every key.
func OpenNull(Config) (Engine, error) { return null{}, nil }

type null struct{}

func (null) NewSession() Session              { return null{} }
func (null) NewLoader() Loader                { return null{} }
func (null) Settle(context.Context) error     { return nil }
func (null) Settings() string                 { return "stores nothing: the figures are the harness's own cost" }
func (null) Stats() *Stats                    { return nil }
func (null) Close() error                     { return nil }
func (null) Get([]byte) ([]byte, bool, error) { return nil, true, nil }
func (null) Put(_, _ []byte) error            { return nil }
func (null) Delete([]byte) error              { return nil }
func (null) Add(_, _ []byte) error            { return nil }
func (null) Flush() error                     { return nil }

func (null) Scan([]byte, int, func(key, value []byte)) (int, error) { return 0, nil }
