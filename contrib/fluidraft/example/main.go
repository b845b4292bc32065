// Command example starts three nodes on loopback, stops their leader, and reads on.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/fluidkv/fluidkv/contrib/fluidraft"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(out io.Writer) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "fluidraft-example-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	var nodes []*fluidraft.Node
	for _, id := range []string{"a", "b", "c"} {
		node, err := fluidraft.Open(filepath.Join(dir, id), fluidraft.Config{ID: id, Addr: "127.0.0.1:0", Bootstrap: id == "a"})
		if err != nil {
			return err
		}
		defer node.Close()
		nodes = append(nodes, node)
	}
	if _, err := nodes[0].Leader(ctx); err != nil {
		return err
	}
	for _, node := range nodes[1:] {
		if err := nodes[0].Add(ctx, node.Self()); err != nil {
			return err
		}
	}
	fmt.Fprintln(out, "members:", nodes[0].Members())
	return failOver(ctx, out, nodes[0], nodes[1:])
}

func failOver(ctx context.Context, out io.Writer, leader *fluidraft.Node, followers []*fluidraft.Node) error {
	key := []byte("greeting")
	if err := leader.Put(ctx, key, []byte("hello")); err != nil {
		return err
	}
	fmt.Fprintln(out, "a follower answers:", followers[0].Put(ctx, key, []byte("ignored")))

	fmt.Fprintln(out, "stopping the leader")
	if err := leader.Close(); err != nil {
		return err
	}
	for i := 0; ; i++ {
		node := followers[i%len(followers)]
		value, err := node.Get(ctx, key)
		if errors.As(err, new(*fluidraft.NotLeaderError)) {
			time.Sleep(50 * time.Millisecond) // the election is still on
			continue
		}
		if err == nil {
			fmt.Fprintf(out, "the new leader, %s, reads: %s\n", node.Self().ID, value)
		}
		return err
	}
}
