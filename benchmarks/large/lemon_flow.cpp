// One min-cost flow by LEMON's network simplex, with its default pivot rule.
//
// Reads 64-bit integers: the nodes, the arcs and the flow; then each arc's tail, head, capacity
// and cost, by ascending tail. The last two nodes are the source and the sink.
// Writes the seconds that solving took as a double, and then each arc's flow.

#include <chrono>
#include <cstdint>
#include <cstdio>
#include <utility>
#include <vector>

#include <lemon/network_simplex.h>
#include <lemon/static_graph.h>

int main() {
    struct { int64_t nodes, arcs, flow; } size;
    struct Arc { int64_t tail, head, capacity, cost; };
    if (std::fread(&size, sizeof size, 1, stdin) != 1) return 2;
    std::vector<Arc> arcs(size.arcs);
    if (std::fread(arcs.data(), sizeof(Arc), arcs.size(), stdin) != arcs.size()) return 2;

    std::vector<std::pair<int, int>> ends;
    for (const Arc& arc : arcs) ends.emplace_back(arc.tail, arc.head);
    lemon::StaticDigraph graph;
    graph.build(size.nodes, ends.begin(), ends.end());
    lemon::StaticDigraph::ArcMap<int> capacity(graph);
    lemon::StaticDigraph::ArcMap<int64_t> cost(graph);
    for (int k = 0; k < size.arcs; ++k) {
        capacity[graph.arc(k)] = arcs[k].capacity;
        cost[graph.arc(k)] = arcs[k].cost;
    }
    lemon::NetworkSimplex<lemon::StaticDigraph, int, int64_t> simplex(graph);
    simplex.upperMap(capacity).costMap(cost);
    simplex.stSupply(graph.node(size.nodes - 2), graph.node(size.nodes - 1), size.flow);

    auto started = std::chrono::steady_clock::now();
    if (simplex.run() != simplex.OPTIMAL) return 1;
    double seconds = std::chrono::duration<double>(std::chrono::steady_clock::now() - started).count();
    std::fwrite(&seconds, sizeof seconds, 1, stdout);
    for (int k = 0; k < size.arcs; ++k) {
        int64_t flow = simplex.flow(graph.arc(k));
        std::fwrite(&flow, sizeof flow, 1, stdout);
    }
}
